AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  What a raywx cluster needs from an account: a bucket, two roles, a security group, and launch
  templates that hold the image and group IDs, so that the files in cluster/ need none.

Parameters:
  SshCidr:
    Type: String
    Description: The addresses that may open SSH connections, such as 203.0.113.7/32.
    AllowedPattern: '(\d{1,3}\.){3}\d{1,3}/(1[6-9]|2\d|3[0-2])'
    ConstraintDescription: must be an IPv4 range no wider than /16, such as 203.0.113.7/32
  VpcId:
    Type: String
    Description: A VPC whose subnets assign public addresses. Leave empty for the default VPC.
    Default: ""
    AllowedPattern: (vpc-[0-9a-f]+)?
  UbuntuImage:
    Type: AWS::SSM::Parameter::Value<AWS::EC2::Image::Id>
    Description: The SSM parameter that names plain Ubuntu, for the head, CPU and V100 workers.
    Default: /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
  NvidiaImage:
    Type: AWS::SSM::Parameter::Value<AWS::EC2::Image::Id>
    Description: The SSM parameter that names Ubuntu with NVIDIA's open driver, for current GPUs.
    Default: /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id

Conditions:
  InDefaultVpc:
    Fn::Equals: [{Ref: VpcId}, ""]

Resources:
  # CloudFormation refuses to delete a bucket that holds objects, so a mistake cannot lose results.
  Bucket:
    Type: AWS::S3::Bucket
    Properties:
      # cluster/setup.sh derives the same name.
      BucketName: {Fn::Sub: "raywx-${AWS::AccountId}-${AWS::Region}"}
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - ServerSideEncryptionByDefault: {SSEAlgorithm: AES256}
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      LifecycleConfiguration:
        Rules:
          # A reclaimed spot worker leaves upload parts that are billed but not listed.
          - Id: abandoned-uploads
            Status: Enabled
            AbortIncompleteMultipartUpload: {DaysAfterInitiation: 1}

  SecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: raywx nodes. Only SSH comes in from outside.
      VpcId:
        Fn::If: [InDefaultVpc, {Ref: "AWS::NoValue"}, {Ref: VpcId}]
      SecurityGroupIngress:
        - {IpProtocol: tcp, FromPort: 22, ToPort: 22, CidrIp: {Ref: SshCidr}}

  TrafficBetweenNodes:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      Description: Ray picks most of its ports at random.
      GroupId: {Fn::GetAtt: [SecurityGroup, GroupId]}
      SourceSecurityGroupId: {Fn::GetAtt: [SecurityGroup, GroupId]}
      IpProtocol: "-1"

  UbuntuTemplate:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateName: raywx-ubuntu
      LaunchTemplateData:
        ImageId: {Ref: UbuntuImage}
        SecurityGroupIds: [{Fn::GetAtt: [SecurityGroup, GroupId]}]

  NvidiaTemplate:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateName: raywx-nvidia
      LaunchTemplateData:
        ImageId: {Ref: NvidiaImage}
        SecurityGroupIds: [{Fn::GetAtt: [SecurityGroup, GroupId]}]

  BucketAccess:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Read the whole bucket, but write only run folders, so inputs are safe.
      Roles: [{Ref: HeadRole}, {Ref: WorkerRole}]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # Without ListBucket, S3 reports a missing key as forbidden.
          - Effect: Allow
            Action: [s3:ListBucket, s3:GetBucketLocation]
            Resource: [{Fn::GetAtt: [Bucket, Arn]}]
          - Effect: Allow
            Action: [s3:GetObject]
            Resource: [{Fn::Sub: "${Bucket.Arn}/*"}]
          - Effect: Allow
            Action: [s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
            Resource: [{Fn::Sub: "${Bucket.Arn}/runs/*"}]

  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: sts:AssumeRole}

  HeadRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: sts:AssumeRole}
      Policies:
        - PolicyName: autoscaler
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # EC2 cannot limit Describe calls to resources.
              - Sid: Look
                Effect: Allow
                Action: [ec2:DescribeInstances, ec2:DescribeInstanceTypes]
                Resource: ["*"]
              - Sid: LaunchTaggedNodes
                Effect: Allow
                Action: [ec2:RunInstances]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:instance/*
                Condition:
                  StringLike: {"aws:RequestTag/ray-cluster-name": raywx-*}
              - Sid: UseWhatALaunchNeeds
                Effect: Allow
                Action: [ec2:RunInstances]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}::image/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:key-pair/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:launch-template/${NvidiaTemplate}
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:launch-template/${UbuntuTemplate}
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:network-interface/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:security-group/${SecurityGroup.GroupId}
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:spot-instances-request/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:subnet/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:volume/*
              - Sid: TagAtLaunch
                Effect: Allow
                Action: [ec2:CreateTags]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:instance/*
                Condition:
                  StringEquals: {"ec2:CreateAction": RunInstances}
              - Sid: ManageOwnNodes
                Effect: Allow
                Action: [ec2:CreateTags, ec2:TerminateInstances]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:instance/*
                Condition:
                  StringLike: {"aws:ResourceTag/ray-cluster-name": raywx-*}
              - Sid: GiveWorkersTheirRole
                Effect: Allow
                Action: [iam:PassRole]
                Resource: [{Fn::GetAtt: [WorkerRole, Arn]}]
                Condition:
                  StringEquals: {"iam:PassedToService": ec2.amazonaws.com}

  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      InstanceProfileName: raywx-head
      Roles: [{Ref: HeadRole}]

  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      InstanceProfileName: raywx-worker
      Roles: [{Ref: WorkerRole}]

Outputs:
  Bucket:
    Description: Holds config.yaml, data/ and runs/.
    Value: {Ref: Bucket}
